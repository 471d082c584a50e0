"""What only old files and old import paths need. No reader of the book has to come here."""
