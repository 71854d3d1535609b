# A cluster on AWS, for `ray up`. docs/guides/deploy.md says what to change, and how to submit a run.
cluster_name: rollout
# `ray up` copies ~/.ray/auth_token to the nodes, and first makes one if there is none.
auth_mode: token
max_workers: 15
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

docker:
  image: registry.example.com/rollout-cluster:0.1.0
  container_name: rollout
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      # The region's newest Deep Learning Base AMI, with Docker and an NVIDIA driver of 580 or
      # newer. Ray's default is too old for torch's CUDA 13. The head's role must be allowed to read
      # this parameter, or else put the AMI's id here.
      ImageId: &ami resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 300, VolumeType: gp3}}
  engine:
    min_workers: 2
    max_workers: 6
    resources: {engine: 1}
    node_config:
      InstanceType: g6e.2xlarge
      ImageId: *ami
      BlockDeviceMappings: *disk
    docker: &gpus
      # Ray only picks NVIDIA's runtime, which shows a container no GPU unless it is asked to.
      worker_run_options: ["--gpus all"]
  # The number of ranks is fixed for a run, so this group does not grow.
  trainer:
    min_workers: 1
    max_workers: 1
    resources: {trainer: 1}
    node_config:
      InstanceType: g6e.12xlarge
      ImageId: *ami
      BlockDeviceMappings: *disk
    docker: *gpus
  sandbox:
    min_workers: 1
    max_workers: 8
    resources: {sandbox: 1}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: *ami
      BlockDeviceMappings: *disk
    docker:
      # bubblewrap makes namespaces, mounts in them, and mounts a new /proc.
      worker_run_options:
        - --security-opt seccomp=unconfined
        - --security-opt apparmor=unconfined
        - --security-opt systempaths=unconfined

# The image holds everything. Without these lines, Ray's defaults would install more over it.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# The variable is the seconds between the SIGTERM of `ray job stop` and its SIGKILL, by default 3.
# The dashboard stays on the head's loopback, and `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_JOB_STOP_WAIT_TIME_S=300 ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
