"""What one episode needs beside the agent loop: its workspace, its scoring and its snapshots.

A failure here loses that episode alone. It imports no environment.
"""
