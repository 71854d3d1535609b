"""What users write against: the base environment, agent loop, tools and ToolContext."""
