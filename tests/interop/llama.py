"""llama.cpp's own server, on a tiny model with random weights. Its arguments are those of `serve`."""

import signal
import sys

import gguf
import numpy as np

WIDTH, LAYERS, HEADS, CONTEXT = 128, 2, 4, 4096
_LETTERS = [chr(code) for code in range(ord("a"), ord("z") + 1)]


def write_model(path, width=WIDTH, layers=LAYERS, words=()):
    """It reads any bytes, and writes only letters, so that each token of a reply is one character.

    It reads each of `words`, with the space before it, as one token.
    """
    # The tokenizer joins two pieces at a time, so it needs every beginning of a word.
    pieces = sorted({f"\u2581{word[:length]}" for word in words for length in range(len(word) + 1)})
    pieces += _LETTERS
    tokens = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
    kind = gguf.TokenType
    kinds = [kind.UNKNOWN, kind.CONTROL, kind.CONTROL, *[kind.BYTE] * 256, *[kind.NORMAL] * len(pieces)]
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(CONTEXT)
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(width)
    writer.add_block_count(layers)
    writer.add_head_count(HEADS)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("llama")
    writer.add_token_list(tokens)
    writer.add_token_types(kinds)
    writer.add_token_scores([0.0] * len(tokens))

    draw = np.random.default_rng(0)

    def weights(rows):
        return draw.normal(0, 0.1, (rows, width)).astype(np.float32)

    output = weights(len(tokens))
    output[: -len(_LETTERS)] = 0  # so the likeliest token is one of the letters
    tensors = {
        "token_embd": weights(len(tokens)),
        "output_norm": np.ones(width, np.float32),
        "output": output,
    }
    for layer in range(layers):
        for name in ("attn_norm", "ffn_norm"):
            tensors[f"blk.{layer}.{name}"] = np.ones(width, np.float32)
        for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
            tensors[f"blk.{layer}.{name}"] = weights(width)
    for name, tensor in tensors.items():
        writer.add_tensor(f"{name}.weight", tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def serve(model, port, slots=1, cache_mib=None, name=None):
    """With no `name`, each reply gives the port as its model, which tells one server from another.

    `cache_mib` is the memory for earlier prompts, beside the one that each slot holds.
    """
    import xllamacpp

    settings = xllamacpp.CommonParams()
    settings.model.path, settings.chat_template, settings.use_jinja = model, "chatml", False
    settings.hostnames, settings.port, settings.offline, settings.ui = ["127.0.0.1"], int(port), True, False
    settings.n_parallel, settings.n_ctx, settings.endpoint_metrics = int(slots), CONTEXT * int(slots), True
    settings.model_alias = {name or str(port)}
    if int(slots) > 1:
        # Each connection that a proxy keeps takes an HTTP thread, and no prompt comes twice.
        settings.n_threads_http, settings.cache_ram_mib = 128, 0
    if cache_mib is not None:
        settings.n_threads_http, settings.cache_ram_mib = 128, int(cache_mib)
    settings.cpuparams.n_threads = settings.cpuparams_batch.n_threads = 1
    server = xllamacpp.Server(settings)
    print(server.listening_address)
    signal.pause()


if __name__ == "__main__":
    serve(*sys.argv[1:])
