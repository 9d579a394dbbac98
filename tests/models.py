"""Real architectures, built small, each with a function that makes a batch."""

import torch
import torchvision.models as vision
import transformers
from torch import nn

from torchprox.sparsity.units.examples import tensors_in

SIZES = dict(vocab_size=48, hidden_size=32, num_hidden_layers=2, num_attention_heads=4, intermediate_size=64)


def tokens():
    return torch.randint(3, 48, (3, 8))


def images():
    return torch.randn(3, 3, 32, 32)


def language_model(kind, **settings):
    config = transformers.AutoConfig.for_model(kind, **SIZES | settings)
    return transformers.AutoModelForCausalLM.from_config(config)


def classifier(kind, **settings):
    config = transformers.AutoConfig.for_model(kind, **SIZES | settings)
    return transformers.AutoModelForSequenceClassification.from_config(config)


def t5():
    config = transformers.T5Config(vocab_size=48, d_model=32, d_kv=8, d_ff=64, num_layers=1, num_heads=4)
    return transformers.T5ForConditionalGeneration(config)


def convnext(layer_scale=0.5):
    stages = [vision.convnext.CNBlockConfig(16, 32, 1), vision.convnext.CNBlockConfig(32, None, 1)]
    return vision.ConvNeXt(stages, num_classes=5, layer_scale=layer_scale)


def regnet():
    stages = vision.regnet.BlockParams([1, 1], [16, 32], [8, 8], [1.0, 1.0], [2, 2], se_ratio=0.25)
    return vision.RegNet(stages, num_classes=5)


def resnet():
    return vision.ResNet(vision.resnet.Bottleneck, [1, 1, 1, 1], num_classes=5, width_per_group=8)


def wav2vec2():
    stem = dict(conv_dim=(16, 16), conv_stride=(4, 2), conv_kernel=(8, 3), mask_time_prob=0.0)
    positions = dict(num_conv_pos_embeddings=4, num_conv_pos_embedding_groups=2)
    return transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**SIZES, **stem, **positions))


class Tagger(nn.Module):
    """A recurrent language model, with an output layer of its own."""

    def __init__(self):
        super().__init__()
        self.table, self.hidden_size = nn.Embedding(48, 8), 16
        self.recurrent = nn.GRU(8, 16, num_layers=2, bidirectional=True, batch_first=True)
        self.out = nn.Linear(32, 48)

    def forward(self, x):
        return self.out(self.recurrent(self.table(x), torch.zeros(4, len(x), self.hidden_size))[0])


MODELS = {
    "resnet": (resnet, images),
    "regnet": (regnet, images),
    "mobilenet_v2": (lambda: vision.MobileNetV2(5, 0.5, [[1, 16, 1, 1], [4, 32, 2, 2]]), images),
    "squeezenet": (lambda: vision.squeezenet1_1(num_classes=5), images),
    "convnext": (convnext, images),
    "tagger": (Tagger, tokens),
    "qwen3": (lambda: language_model("qwen3", num_key_value_heads=2, head_dim=8), tokens),
    "neox": (lambda: language_model("gpt_neox"), tokens),
    "falcon": (lambda: language_model("falcon"), tokens),
    "distilbert": (lambda: classifier("distilbert", hidden_dim=64), lambda: {"input_ids": tokens()}),
    "t5": (t5, lambda: {"input_ids": tokens(), "decoder_input_ids": tokens()}),
    "wav2vec2": (wav2vec2, lambda: torch.randn(2, 200)),
}


def encoder_decoder(kind, **settings):
    config = transformers.AutoConfig.for_model(kind, **SIZES | settings)
    return transformers.AutoModelForSeq2SeqLM.from_config(config)


def efficientnet():
    """B0's first stages. Untrained, all of it magnifies rounding errors beyond what `shrink` accepts."""
    stages = [(1, 3, 1, 32, 16, 1), (6, 3, 2, 16, 24, 2), (6, 5, 2, 24, 40, 2)]
    return vision.EfficientNet(
        [vision.efficientnet.MBConvConfig(*each) for each in stages], 0.2, num_classes=5
    )


def large_images():
    return torch.randn(2, 3, 64, 64)


def both_sides():
    return {"input_ids": tokens(), "decoder_input_ids": tokens()}


GROUPED = dict(num_key_value_heads=2, head_dim=8, pad_token_id=0)
BART = dict(decoder_layers=2, decoder_attention_heads=4, encoder_ffn_dim=64, decoder_ffn_dim=64)
OTHER_MODELS = {
    **{
        name: (lambda name=name: vision.get_model(name, num_classes=5), large_images)
        for name in ("resnext50_32x4d", "mobilenet_v3_small", "mnasnet0_5")
    },
    "efficientnet": (efficientnet, large_images),
    "googlenet": (lambda: vision.GoogLeNet(5, aux_logits=False, init_weights=False), large_images),
    "densenet": (lambda: vision.DenseNet(8, (2, 2), 16, num_classes=5), large_images),
    "lraspp": (lambda: vision.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None), large_images),
    "maxvit": (lambda: vision.MaxVit((64, 64), 16, 2, [16, 32], [1, 1], 8, 0.0, num_classes=5), large_images),
    "swin": (lambda: vision.SwinTransformer([4, 4], 16, [2], [2], [4, 4], num_classes=5), images),
    "torchvision's vit": (lambda: vision.VisionTransformer(32, 8, 2, 2, 16, 64, num_classes=5), images),
    **{
        kind: (lambda kind=kind: language_model(kind, **GROUPED), tokens)
        for kind in ("llama", "qwen2", "gemma2", "phi3", "mixtral")
    },
    "gpt2": (lambda: language_model("gpt2"), tokens),
    "opt": (lambda: language_model("opt", ffn_dim=64, word_embed_proj_dim=32), tokens),
    "bloom": (lambda: language_model("bloom"), tokens),
    "bert": (lambda: classifier("bert"), tokens),
    "albert": (lambda: classifier("albert", embedding_size=16), tokens),
    "bart": (lambda: encoder_decoder("bart", **BART), both_sides),
    "vit": (
        lambda: transformers.ViTModel(transformers.ViTConfig(**SIZES, image_size=32, patch_size=8)),
        images,
    ),
}
"""The rest of those that the manual lists. They are tested if TORCHPROX_ALL_MODELS is set."""


def outputs(model, batch):
    return list(tensors_in(model(**batch) if isinstance(batch, dict) else model(batch)))


def fit(model, optimizer, batch, steps):
    """Some steps towards random targets."""
    for _ in range(steps):
        optimizer.zero_grad()
        sum((y - torch.randn_like(y)).square().mean() for y in outputs(model, batch())).backward()
        optimizer.step()


def share_nonzero(tensors):
    tensors = list(tensors)
    return sum(int(tensor.count_nonzero()) for tensor in tensors) / sum(tensor.numel() for tensor in tensors)
