"""What every layer needs: errors, argument checks, the random stream, threads, memory, safe writes and progress."""
