"""Problems with noise or a finite horizon."""
