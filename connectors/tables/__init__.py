"""Tables in CSV or xlsx, read as people and spreadsheets save them."""
