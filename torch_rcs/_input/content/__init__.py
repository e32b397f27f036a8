"""Texts and photographs as features. An encoder's library is imported only when it is needed."""
