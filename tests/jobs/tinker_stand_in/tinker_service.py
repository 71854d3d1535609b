"""Tinker's service, on a real model in full, with its files in TINKER_STAND_IN_FOLDER.

Every call is bound to the real SDK's signature, and uses the SDK's own types and errors.
"""

import functools
import inspect
import os
import uuid
from concurrent.futures import Future
from pathlib import Path

import httpx
import numpy as np
import torch
from tinker import ConflictError, SamplingClient, ServiceClient, TrainingClient, types
from tinker.lib.public_interfaces.api_future import AwaitableConcurrentFuture
from transformers import AutoModelForCausalLM

FOLDER = Path(os.environ["TINKER_STAND_IN_FOLDER"])


def like(real_class):
    def decorate(method):
        signature = inspect.signature(getattr(real_class, method.__name__))

        @functools.wraps(method)
        def call(*args, **named):
            future = Future()
            arguments = signature.bind(*args, **named).arguments
            try:
                future.set_result(method(**arguments))
            except ConflictError as error:
                future.set_exception(error)
            return AwaitableConcurrentFuture(future)

        return call

    return decorate


def stored(path):
    return FOLDER / path.removeprefix("tinker://")


def refuse_if_taken(path):
    if stored(path).exists():
        body = {"detail": f"{path} already exists"}
        response = httpx.Response(409, json=body, request=httpx.Request("POST", "http://tinker"))
        raise ConflictError(f"Error code: 409 - {body}", response=response, body=body)


def load(folder):
    return AutoModelForCausalLM.from_pretrained(folder).eval()


class Service:
    def __init__(self, **named):
        inspect.signature(ServiceClient).bind(**named)
        assert named["api_key"] == os.environ["TINKER_STAND_IN_KEY"]

    @like(ServiceClient)
    def create_lora_training_client(self, base_model, rank, seed):
        return Training(load(base_model))

    @like(ServiceClient)
    def create_training_client_from_state_with_optimizer(self, path):
        training = Training(load(stored(path)))
        training.optimizer.load_state_dict(torch.load(stored(path) / "optimizer.pt"))
        return training

    @like(ServiceClient)
    def create_sampling_client(self, model_path=None, base_model=None):
        return Sampling(load(base_model or stored(model_path)))


class Training:
    def __init__(self, model):
        self.model, self.optimizer = model, torch.optim.AdamW(model.parameters())
        self.id = uuid.uuid4().hex

    @like(TrainingClient)
    def forward_backward(self, data, loss_fn, loss_fn_config):
        assert loss_fn == "ppo"
        low, high = loss_fn_config["clip_low_threshold"], loss_fn_config["clip_high_threshold"]
        outputs, total = [], 0.0
        for datum in data:
            inputs = {name: tensor.to_torch() for name, tensor in datum.loss_fn_inputs.items()}
            assert inputs.keys() == {"target_tokens", "logprobs", "advantages"}
            logits = self.model(torch.tensor([datum.model_input.to_ints()])).logits[0]
            logprobs = logits.log_softmax(1).gather(1, inputs["target_tokens"][:, None])[:, 0]
            ratios, advantages = (logprobs - inputs["logprobs"]).exp(), inputs["advantages"]
            loss = -torch.minimum(ratios * advantages, ratios.clamp(low, high) * advantages).sum()
            loss.backward()
            total += loss.item()
            outputs.append({"logprobs": types.TensorData.from_torch(logprobs.detach())})
        return types.ForwardBackwardOutput("ArrayRecord", outputs, {"loss:sum": total})

    @like(TrainingClient)
    def optim_step(self, optim_params):
        adam = optim_params
        self.optimizer.param_groups[0].update(
            lr=adam.learning_rate,
            betas=(adam.beta1, adam.beta2),
            eps=adam.eps,
            weight_decay=adam.weight_decay,
        )
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), adam.grad_clip_norm)
        self.optimizer.step()
        self.optimizer.zero_grad()
        return types.OptimStepResponse()

    @like(TrainingClient)
    def save_weights_for_sampler(self, name, ttl_seconds=None):
        path = f"tinker://{self.id}/sampler_weights/{name}"
        assert ttl_seconds is None or 3600 <= ttl_seconds <= 10 * 365 * 86400
        refuse_if_taken(path)
        self.model.save_pretrained(stored(path))
        return types.SaveWeightsForSamplerResponse(path=path)

    @like(TrainingClient)
    def save_state(self, name, overwrite=False):
        path = f"tinker://{self.id}/weights/{name}"
        if not overwrite:
            refuse_if_taken(path)
        self.model.save_pretrained(stored(path))
        torch.save(self.optimizer.state_dict(), stored(path) / "optimizer.pt")
        return types.SaveWeightsResponse(path=path)


class Sampling:
    def __init__(self, model):
        self.model = model

    @like(SamplingClient)
    def sample(self, prompt, num_samples, sampling_params):
        assert (num_samples, sampling_params.top_k, sampling_params.top_p) == (1, -1, 1)
        new_ids, cache, tokens, logprobs = prompt.to_ints(), None, [], []
        while len(tokens) < sampling_params.max_tokens and not {*tokens} & {*sampling_params.stop}:
            with torch.no_grad():
                output = self.model(torch.tensor([new_ids]), past_key_values=cache)
            choices = (output.logits[0, -1] / sampling_params.temperature).log_softmax(0)
            new_ids, cache = torch.multinomial(choices.exp(), 1).tolist(), output.past_key_values
            tokens += new_ids
            logprobs.append(choices[new_ids[0]].item())
        reason = "stop" if tokens[-1] in sampling_params.stop else "length"
        arrays = np.array(tokens, dtype=np.int32), np.array(logprobs, dtype=np.float32)
        return types.SampleResponse([types.SampledSequence(reason, uuid.uuid4().hex, *arrays)])
