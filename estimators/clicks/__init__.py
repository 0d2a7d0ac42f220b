"""Models of how users click on a page of ads."""
