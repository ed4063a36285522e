"""What the `covermeans` commands do, apart from parsing arguments and printing."""
