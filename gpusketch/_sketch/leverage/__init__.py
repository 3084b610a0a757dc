"""From a checked matrix to a prepared one: a whitener and leverage scores. And the sampler that draws by them."""
