"""Each format of file, as a header and batches of cells that are not yet checked."""
