"""The data stage, which goes from files to surfaces, and from surfaces to training and holdout windows."""
