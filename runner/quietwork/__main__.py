from quietwork.cli import main

main()
