"""The same samples as tar shards, as Parquet files and as a saved Hugging Face data set."""

import io
import random
import tarfile


def samples_of(folder):
    """The name, the content and the class of each image in class folders, shuffled as shards are."""
    samples = [(f"{path.parent.name}/{path.name}", path.read_bytes(), path.parent.name) for path in folder.glob("*/*")]
    return random.Random(0).sample(sorted(samples), len(samples))


def write_tar(path, members, **settings):
    with tarfile.open(path, "w", **settings) as archive:
        for name, content in members:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


def write_tars(folder, samples, part="train", shards=3):
    folder.mkdir(exist_ok=True)
    for shard in range(shards):
        members = []
        for name, content, label in samples[shard::shards]:
            members += [(name, content), (f"{name.rpartition('.')[0]}.cls", str(label).encode())]
        write_tar(folder / f"{part}-{shard:04}.tar", members)
    return folder


def columns_of(samples):
    return {
        "image": [{"bytes": content, "path": name} for name, content, _ in samples],
        "label": [label for *_, label in samples],
    }


def write_parquet(folder, samples, part="train", shards=3, **settings):
    import pyarrow as pa
    import pyarrow.parquet as pq

    folder.mkdir(exist_ok=True, parents=True)
    for shard in range(shards):
        path = folder / f"{part}-{shard:05}-of-{shards:05}.parquet"
        pq.write_table(pa.table(columns_of(samples[shard::shards])), path, **{"row_group_size": 7} | settings)
    return folder


def hugging_face_set(samples):
    import datasets

    labels = datasets.ClassLabel(names=sorted({label for *_, label in samples}, reverse=True))
    features = datasets.Features(image=datasets.Image(), label=labels)
    return datasets.Dataset.from_dict(columns_of(samples), features)


def write_saved(folder, samples):
    hugging_face_set(samples).save_to_disk(folder, num_shards=3)
    return folder
