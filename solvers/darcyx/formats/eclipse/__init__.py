"""Eclipse decks and keyword files, read as OPM Flow reads them."""
