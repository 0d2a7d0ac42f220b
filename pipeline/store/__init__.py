"""What is kept on disk, and how it is written so that a kill spoils nothing."""
