source: environments.dataset_env.dataset_env
