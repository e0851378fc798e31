from training import corpus


def test_no_model_is_fitted_on_a_record_that_it_is_measured_on(recordings):
    reported = corpus.mitdb(corpus.DS2 + corpus.PACED + corpus.STRESSED)
    assert not set(corpus.fitted_on("mitdb", None)) & set(reported)
    for database in ("svdb", "vfdb"):
        folds = [corpus.held_out(database, fold) for fold in range(corpus.FOLDS)]
        assert sorted(name for fold in folds for name in fold) == corpus.names(database)
        assert not any(set(corpus.fitted_on(database, fold)) & set(names) for fold, names in enumerate(folds))
