"""llama.cpp's own server, on a tiny model with random weights. Arguments: its file, a port, slots."""

import signal
import sys

import gguf
import numpy as np

WIDTH, LAYERS, HEADS, CONTEXT = 128, 2, 4, 4096
_LETTERS = [chr(code) for code in range(ord("a"), ord("z") + 1)]


def write_model(path):
    """It reads any bytes, and writes only letters, so that each token of a reply is one character."""
    tokens = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *_LETTERS]
    kind = gguf.TokenType
    kinds = [kind.UNKNOWN, kind.CONTROL, kind.CONTROL, *[kind.BYTE] * 256, *[kind.NORMAL] * len(_LETTERS)]
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(CONTEXT)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(WIDTH)
    writer.add_block_count(LAYERS)
    writer.add_head_count(HEADS)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("llama")
    writer.add_token_list(tokens)
    writer.add_token_types(kinds)
    writer.add_token_scores([0.0] * len(tokens))

    draw = np.random.default_rng(0)

    def weights(rows):
        return draw.normal(0, 0.1, (rows, WIDTH)).astype(np.float32)

    output = weights(len(tokens))
    output[: -len(_LETTERS)] = 0  # so the likeliest token is one of the letters
    tensors = {
        "token_embd": weights(len(tokens)),
        "output_norm": np.ones(WIDTH, np.float32),
        "output": output,
    }
    for layer in range(LAYERS):
        for name in ("attn_norm", "ffn_norm"):
            tensors[f"blk.{layer}.{name}"] = np.ones(WIDTH, np.float32)
        for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
            tensors[f"blk.{layer}.{name}"] = weights(WIDTH)
    for name, tensor in tensors.items():
        writer.add_tensor(f"{name}.weight", tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def serve(model, port, slots=1):
    """Each reply gives the port as its model's name, which tells one server from another."""
    import xllamacpp

    settings = xllamacpp.CommonParams()
    settings.model.path, settings.chat_template, settings.use_jinja = model, "chatml", False
    settings.hostnames, settings.port, settings.offline, settings.ui = ["127.0.0.1"], int(port), True, False
    settings.n_parallel, settings.n_ctx, settings.endpoint_metrics = int(slots), CONTEXT * int(slots), True
    settings.model_alias = {str(port)}
    if int(slots) > 1:
        # Each connection that a proxy keeps takes an HTTP thread, and no prompt comes twice.
        settings.n_threads_http, settings.cache_ram_mib = 128, 0
    settings.cpuparams.n_threads = settings.cpuparams_batch.n_threads = 1
    server = xllamacpp.Server(settings)
    print(server.listening_address)
    signal.pause()


if __name__ == "__main__":
    serve(*sys.argv[1:])
