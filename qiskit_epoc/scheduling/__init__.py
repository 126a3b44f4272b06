"""From blocks to a schedule."""
