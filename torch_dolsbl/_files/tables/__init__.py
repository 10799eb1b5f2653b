"""Tables in text and in spreadsheets."""
