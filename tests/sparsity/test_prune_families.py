"""`prune` on small random models of many Transformers families, with padded batches."""

import copy
import os
import warnings

import pytest
import torch
import transformers

import torchprox
from tests import models
from tests.compare import assert_near

SIZES = {
    64: "vocab_size decoder_vocab_size",
    16: "hidden_size d_model n_embd embedding_size dim emb_dim d_embed output_hidden_size pooler_hidden_size "
    "word_embed_proj_dim",
    24: "intermediate_size d_ff ffn_dim encoder_ffn_dim decoder_ffn_dim hidden_dim d_inner "
    "moe_intermediate_size shared_expert_intermediate_size",
    2: "num_hidden_layers num_layers num_decoder_layers encoder_layers decoder_layers num_attention_heads "
    "num_heads encoder_attention_heads decoder_attention_heads num_key_value_heads num_experts_per_tok",
    8: "head_dim d_kv d_head num_mel_bins",
    4: "num_experts num_local_experts",
    1: "pad_token_id bos_token_id decoder_start_token_id",
}
SOUND = dict(conv_dim=(8, 8), conv_stride=(4, 2), conv_kernel=(8, 3), num_conv_pos_embedding_groups=2)
LAYER_NORM = SOUND | dict(feat_extract_norm="layer", num_conv_pos_embeddings=4)
TEXT = (
    "bert roberta albert distilbert electra deberta deberta-v2 mpnet modernbert roformer ernie "
    "xlm-roberta xlnet longformer big_bird convbert llama mistral mixtral qwen2 qwen3 qwen3_moe gemma2 "
    "phi phi3 gpt2 gpt_neox gptj opt bloom falcon olmo2 stablelm starcoder2 mamba nystromformer"
)
SEQ2SEQ = "t5 mt5 umt5 longt5 switch_transformers nllb-moe bart mbart pegasus marian m2m_100 blenderbot led"
AUDIO = "wav2vec2 hubert wavlm data2vec-audio wav2vec2-conformer whisper speech_to_text"
SETTINGS = {
    "longformer": dict(attention_window=8),
    "led": dict(attention_window=8),
    "big_bird": dict(block_size=4),
    "gptj": dict(rotary_dim=4),
    "qwen3": dict(
        rope_parameters=dict(rope_type="dynamic", factor=4.0, rope_theta=100.0), max_position_embeddings=8
    ),
    "switch_transformers": dict(num_sparse_encoder_layers=1, num_sparse_decoder_layers=1),
    "nllb-moe": dict(encoder_sparse_step=2, decoder_sparse_step=2),
    "wav2vec2": LAYER_NORM,
    "hubert": SOUND,
    "wavlm": LAYER_NORM,
    "data2vec-audio": SOUND | dict(num_conv_pos_embeddings=1),
    "wav2vec2-conformer": LAYER_NORM,
    "whisper": dict(max_source_positions=16, begin_suppress_tokens=None),
    "speech_to_text": dict(input_feat_per_channel=8, conv_channels=8),
}
WARNED = {"convbert", "nystromformer", "nllb-moe", "hubert", "whisper", "speech_to_text"}
"""Their own real outputs depend on the filler."""
FAMILIES = f"{TEXT} {SEQ2SEQ} {AUDIO}".split()
SOME = ["deberta-v2", "longformer", "qwen3", "switch_transformers", "bart", "wav2vec2", "whisper"]


def build(kind):
    defaults = transformers.AutoConfig.for_model(kind).to_dict()
    aliases = transformers.CONFIG_MAPPING[kind].attribute_map
    sizes = {aliases.get(name, name): size for size, names in SIZES.items() for name in names.split()}
    settings = {name: size for name, size in sizes.items() if name in defaults}
    config = transformers.AutoConfig.for_model(kind, **settings | SETTINGS.get(kind, {}))
    config.decoder_start_token_id = 1
    auto = transformers.AutoModelForSeq2SeqLM if kind in SEQ2SEQ.split() else transformers.AutoModel
    torch.manual_seed(0)
    return auto.from_config(config).eval()


def batch_of(kind, filler, seed):
    """Source and target are padded to one length."""
    torch.manual_seed(seed)
    ids, targets = torch.randint(5, 60, (2, 8, 12))
    mask, target_mask = torch.arange(12) < torch.randint(3, 13, (2, 8, 1))
    if kind in ("whisper", "speech_to_text"):
        frames = torch.arange(32) < torch.randint(12, 33, (8, 1))
        sound = torch.randn(8, 32, 8).where(frames[..., None], filler / 10)
        features = sound.mT if kind == "whisper" else sound
        return dict(input_features=features, attention_mask=frames.long(), decoder_input_ids=targets)
    if kind in AUDIO.split():
        samples = torch.arange(200) < torch.randint(80, 201, (8, 1))
        return dict(
            input_values=torch.randn(8, 200).where(samples, filler / 10), attention_mask=samples.long()
        )
    batch = dict(input_ids=ids.where(mask, filler), attention_mask=mask.long())
    if kind in SEQ2SEQ.split():
        batch |= dict(
            decoder_input_ids=targets.where(target_mask, filler), labels=targets.where(target_mask, -100)
        )
    return batch


@pytest.mark.parametrize("kind", FAMILIES if os.environ.get("TORCHPROX_ALL_MODELS") else SOME)
@torch.no_grad()
def test_the_filler_does_not_matter_and_the_model_equals_a_fresh_one(kind):
    fresh = build(kind)
    first, second = copy.deepcopy(fresh), copy.deepcopy(fresh)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for model, filler in ((first, 1), (second, 3)):
            torchprox.prune(model, [batch_of(kind, filler, seed) for seed in range(3)], 0.5)
    messages = " ".join(str(each.message) for each in caught)
    assert "disturbed" not in messages
    assert ("token_mask" in messages) == (kind in WARNED)
    if kind not in WARNED:
        assert_near(first.state_dict(), second.state_dict(), 1e-2 if kind == "switch_transformers" else 1e-6)

    fresh.load_state_dict(first.state_dict())
    new = batch_of(kind, 1, seed=9)
    assert_near(models.outputs(first, new), models.outputs(fresh, new), 1e-6)
