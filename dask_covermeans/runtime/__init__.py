"""What every layer needs: compilation, memory, scratch space and progress."""
