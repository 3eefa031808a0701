"""Management procedures, and the stages that they are made of."""
