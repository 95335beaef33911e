"""The script of `make bundle`, which is the command line and no more."""

from quietwork_server.cli import main

if __name__ == "__main__":
    main()
