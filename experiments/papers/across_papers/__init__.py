"""Study files that set the models of several papers against each other."""
