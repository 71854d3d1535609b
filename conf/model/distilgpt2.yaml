# @package _global_
# A pretrained model small enough for a CPU. It knows neither chat nor tools, so it is given a
# template and a short warm start.
model:
  name: distilbert/distilgpt2
  chat_template: |-
    {%- if tools %}Tools: {{ tools | map(attribute="function.name") | join(" ") }}<|endoftext|>{% endif %}
    {%- for message in messages %}{{ message.role }}:
    {{ message.content or "" }}
    {%- for call in message.tool_calls or [] -%}
    <tool_call>{{ {"name": call.function.name, "arguments": call.function.arguments} | tojson }}</tool_call>
    {%- endfor %}<|endoftext|>
    {%- endfor %}
    {%- if add_generation_prompt %}assistant:
    {% endif %}
  warm_start:
    teacher: environments.file_chores.teacher:demonstrations
    steps: 60
    batch_size: 4
    lr: 3e-4
rollout:
  groups_per_step: 4
train:
  lr: 1e-5
  micro_batch_tokens: 1024
engine:
  cpu_cache_gb: 2
