"""What every layer needs: compilation, vectors, memory and progress."""
