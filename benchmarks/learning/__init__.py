"""What each way of learning spends to reach a held-out success, and the tasks that it tries."""
