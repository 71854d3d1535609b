# Each role runs on the nodes that offer its Ray resource.
engine_resource: engine
trainer_resource: trainer
sandbox_resource: sandbox
