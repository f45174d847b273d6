"""What the command leaves beside a fit: tidy CSV tables, and one self-contained HTML page."""
