# @package _global_
# A Qwen3 of 0.4 million parameters, made on the spot for the file chores.
model:
  scratch:
    vocab_size: 512
    architecture:
      model_type: qwen3
      num_hidden_layers: 2
      hidden_size: 128
      intermediate_size: 256
      num_attention_heads: 4
      num_key_value_heads: 4
      head_dim: 32
      max_position_embeddings: 512
      tie_word_embeddings: false
  # ChatML. It lists the tools by name alone, since a model this small cannot read their schemas.
  chat_template: |-
    {%- if tools %}<|im_start|>system
    Tools: {{ tools | map(attribute="function.name") | join(" ") }}<|im_end|>
    {% endif %}
    {%- for message in messages %}<|im_start|>{{ message.role }}
    {{ message.content or "" }}
    {%- for call in message.tool_calls or [] -%}
    <tool_call>{{ {"name": call.function.name, "arguments": call.function.arguments} | tojson }}</tool_call>
    {%- endfor %}<|im_end|>
    {% endfor %}
    {%- if add_generation_prompt %}<|im_start|>assistant
    {% endif %}
  warm_start:
    teacher: environments.file_chores.teacher:demonstrations
    steps: 300
    batch_size: 16
    lr: 2e-3
rollout:
  groups_per_step: 8
  eval_every: 25
train:
  lr: 1.5e-4
  threads: 1
engine:
  threads: 1
sandbox:
  local:
    reuse: true # Starting a sandbox costs more than all of this model's episode.
