"""What the ``covermeans`` commands do.

Each command is a module whose ``run(arguments)`` returns a report: a dict that JSON can hold.
"""
