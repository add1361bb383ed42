"""The readers of Eclipse decks and keyword files, which follow OPM Flow's interpretation."""
