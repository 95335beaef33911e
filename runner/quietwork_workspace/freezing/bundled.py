"""The script of `make bundle`, which is the command line and no more."""

from quietwork_workspace.cli import main

if __name__ == "__main__":
    main()
