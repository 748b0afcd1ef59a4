"""Any ``nn.Module`` as a source of predictions: loaders, layers, Jacobians and checks of the weights. Internal."""
