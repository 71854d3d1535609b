source: environments.file_chores.own_agent_env
