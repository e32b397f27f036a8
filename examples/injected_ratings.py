"""Find typical raters, and injected profiles, in a matrix of ratings with unrated films missing.

The file is a CSV with the columns user, film and rating, such as MovieLens 100K (GroupLens; Harper
and Konstan 2015). Each attack adds 5% of fake users, who give one film the top rating and rate as
many other films as an honest user does:

    random     random films, around the mean of all ratings
    average    random films, around each film's own mean
    bandwagon  as random, and also the top rating for the 10 most rated films

    python examples/injected_ratings.py ratings.csv        # needs scikit-learn and pandas
"""

import argparse

import pandas as pd
import torch
from sklearn.cluster import KMeans
from sklearn.metrics import roc_auc_score
from torch.nn import functional as F

import torch_rcs

PICKS, FAKES, HITS = 30, 0.05, 10
PRIOR = 10  # ratings added to each film's popularity, so that no obscure one decides
ATTACKS = ("random", "average", "bandwagon")


def inject(honest, attack, popular):
    """Fake users as columns. With `popular`, they choose films as often as honest users do."""
    films, users = honest.shape
    rated, count = ~honest.isnan(), round(FAKES * users)
    means = honest.nanmean(1, keepdim=True) if attack == "average" else honest.nanmean()
    spread = (honest - means)[rated].std()
    values = (means + spread * torch.randn(films, count)).round().clamp(1, 5)
    fakes, odds = torch.full_like(values, torch.nan), rated.sum(1).float() ** popular
    for user, size in enumerate(rated.sum(0)[torch.randint(users, (count,))].tolist()):
        chosen = odds.multinomial(size)
        fakes[chosen, user] = values[chosen, user]
    if attack == "bandwagon":
        fakes[rated.sum(1).topk(HITS).indices] = 5
    fakes[torch.randint(films, ())] = 5
    return fakes


def discounted(D):
    """Ratings less each user's mean, over the root of the film's popularity: anyone can guess that
    a hit is liked. Without this, one bandwagon profile is picked and vouches for the others."""
    return (D - D.nanmean(0)) / ((~D.isnan()).sum(1, keepdim=True) + PRIOR).sqrt()


def profiles(D):
    """Unit columns of each user's ratings less their mean, with 0 where there is none."""
    return F.normalize((D - D.nanmean(0)).nan_to_num(), dim=0)


def likeness(D, picks):
    """Each user's mean cosine with the three nearest picks, other than themselves."""
    unit = profiles(D)
    return (unit[:, picks].T @ unit).scatter(1, picks[:, None], 0).topk(3, 0).values.mean(0)


def k_means(D):
    distances = KMeans(PICKS, n_init=1, random_state=0).fit_transform(profiles(D).T.numpy())
    picks = []
    for to_centre in torch.tensor(distances).T:
        to_centre[picks] = torch.inf
        picks.append(int(to_centre.argmin()))
    return torch.tensor(picks)


def trial(honest, attack, popular=False):
    """For each way to pick: the AUROC of `likeness`, fakes picked, and honest users' likeness."""
    D, users = torch.cat([honest, inject(honest, attack, popular)], 1), honest.shape[1]
    real, W = torch.arange(D.shape[1]) < users, discounted(D)
    found = {"UnrolledADMM": torch_rcs.UnrolledADMM()(W, k=PICKS).columns, "k-means": k_means(W)}
    for name, picks in found.items():
        fakes, coverage = (picks >= users).sum(), likeness(D, picks[picks < users])[real].mean()
        yield name, [roc_auc_score(real, likeness(W, picks)), int(fakes), float(coverage)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ratings")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    table = pd.read_csv(args.ratings).pivot_table("rating", "film", "user")
    ratings, rows = torch.tensor(table.to_numpy()).float(), []
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        for films, popular in {"any": False, "popular": True}.items():
            for attack in ATTACKS:
                rows += [[films, attack, name, *x] for name, x in trial(ratings, attack, popular)]
    keys = ["films", "attack", "picks"]
    results = pd.DataFrame(rows, columns=[*keys, "AUROC", "fakes picked", "coverage"])
    print(results.groupby(keys, sort=False).mean().round(3).to_string())
