"""What goes to and from disk: readers, the model file and output folders."""
