"""Rivers and drains, which exchange water with the cells along a line or switch with the head."""
