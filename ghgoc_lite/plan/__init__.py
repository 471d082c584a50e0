"""Dynamic programming against a forecast of the price. Nothing here has a network."""
