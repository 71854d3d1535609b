# Every actor may run on any node.
engine_resource: null
trainer_resource: null
sandbox_resource: null
