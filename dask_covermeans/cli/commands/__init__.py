"""One file for each command, with ``run(arguments)`` that returns its report."""
