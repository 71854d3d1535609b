"""Four small file tasks that check a set-up from end to end."""
