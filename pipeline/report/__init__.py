"""What a study hands to its readers: the page, the tables and the summary."""
