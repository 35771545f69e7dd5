def compiled_sums(q, k, v, squares):
    return None
