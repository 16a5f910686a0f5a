"""What every layer uses: checks, memory, threads, progress, atomic writes and archives."""
