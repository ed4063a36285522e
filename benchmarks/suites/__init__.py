"""One module or folder for each suite. Its ``run(bench)`` measures and saves rows."""
