"""What every layer uses: checks, small linear algebra, statuses and summaries."""
