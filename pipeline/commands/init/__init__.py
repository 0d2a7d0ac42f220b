"""`auction-replay init`: a first config for a log, with guesses for its owner to check."""
