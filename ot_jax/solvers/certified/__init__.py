"""Transport with a certificate, by the dual extragradient method."""
