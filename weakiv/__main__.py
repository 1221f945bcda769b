"""``python -m weakiv``: the return to schooling in Card's data, from estimate to bootstrap."""

from weakiv import IVModel, datasets


def _main() -> None:
    formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    res = IVModel.from_formula(formula, datasets.load_card()).fit("liml")
    print(f"The return to schooling, in the data of Card (1995):\n{formula}\n")
    boot = res.bootstrap("REC", rng=0)
    steps = (
        res.summary,
        res.ar_test,
        res.clr_test,
        res.ar_confidence_set,
        res.clr_confidence_set,
        lambda: res.overid_test(bootstrap="LIML-ER", rng=0),
        boot.summary,
        boot.confidence_set,
        lambda: res.weak_iv_ks(rng=0),
    )
    for step in steps:
        print(step(), end="\n\n", flush=True)


if __name__ == "__main__":
    _main()
