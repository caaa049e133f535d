"""Records what PyTorch's models and optimizers give, for the benchmark's to be tested against.

It needs torch, transformers, timm and pytorch-optimizer, and on the path a checkout of
github.com/facebookresearch/schedule_free, whose release 1.4.1 does not have ScheduleFree+.
"""

import json
from pathlib import Path

import timm
import torch
from pytorch_optimizer import SOAP
from schedulefree.adamc_schedulefree_plus_paper import AdamCScheduleFreePlusPaper
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer

TEXTS = ["A dog on a long leash can wander far.", "Short steps are safe."]
FILE = Path(__file__).parents[1] / "tests/quality/references.json"


def numbers(tensor):
    return [float(f"{x:.7g}") for x in tensor.flatten().tolist()]


def encoder(name):
    batch = AutoTokenizer.from_pretrained(name)(TEXTS, padding=True, return_tensors="pt")
    hidden, mask = AutoModel.from_pretrained(name)(**batch)[0], batch["attention_mask"][..., None]
    return batch["input_ids"].tolist(), (hidden * mask).sum(1) / mask.sum(1)


def language_model(name):
    tokens = AutoTokenizer.from_pretrained(name)(TEXTS[:1], return_tensors="pt")["input_ids"]
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    return tokens.tolist(), model(tokens).logits.log_softmax(-1)[:, ::3]


def resnet(name):
    image = torch.arange(28 * 28 * 3.0).reshape(1, 28, 28, 3).sin()
    model = timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0).eval()
    features = model(image.permute(0, 3, 1, 2))
    return None, features.reshape(8, 64).sum(1)


MODELS = {
    "sentence-transformers/all-MiniLM-L6-v2": encoder,
    "intfloat/e5-small-v2": encoder,
    "EleutherAI/pythia-14m": language_model,
    "EleutherAI/pythia-31m": language_model,
    "distilbert/distilgpt2": language_model,
    "timm/resnet18.a1_in1k": resnet,
}


def descend(optimizer_class, rate=lambda t: 1.0, **options):
    """Forty steps towards a moving target, from a 3 x 3 matrix of ones."""
    w = torch.ones(3, 3, dtype=torch.float64, requires_grad=True)
    optimizer, is_plus = optimizer_class([w], **options), optimizer_class is not SOAP
    if is_plus:
        optimizer.train()
    for t in range(40):
        optimizer.param_groups[0]["lr"] = rate(t)
        optimizer.zero_grad()
        loss = ((w - (torch.arange(9.0).reshape(3, 3) ** 2 + t).sin()) ** 2).mean()
        loss.backward()
        optimizer.step_func(loss.item()) if is_plus else optimizer.step()
    if is_plus:
        optimizer.eval()
    return numbers(w)


if __name__ == "__main__":
    plus = AdamCScheduleFreePlusPaper
    options = {"r": 1, "c_warmup": 4, "sf_beta1_anneal_steps": 40, "weight_decay": 0.2}
    references = {
        "ScheduleFree+, defaults": descend(plus),
        "ScheduleFree+, warm-up": descend(plus, lambda t: min(1, (t + 1) / 2), **options),
        "ScheduleFree+, smoothed": descend(plus, polyak_beta=0.9),
        "SOAP": descend(SOAP, lambda t: 0.05, betas=(0.95, 0.99), weight_decay=0.0, eps=1e-8),
    }
    for name, run in MODELS.items():
        tokens, outputs = run(name)
        references[name] = {"tokens": tokens, "outputs": numbers(outputs[..., :8])}
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in references.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
