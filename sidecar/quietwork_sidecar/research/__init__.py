"""Research tasks: experiments on a git repository, kept only if a metric improves."""
