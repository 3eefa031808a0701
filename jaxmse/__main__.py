"""`python -m jaxmse` is the `jaxmse` command."""

from experiments.cli import main

if __name__ == "__main__":
    main()
