"""`python -m experiments` is the `jaxmse` command, for where scripts are not on the path."""

from experiments.cli import main

main()
