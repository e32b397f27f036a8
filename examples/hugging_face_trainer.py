"""Fine-tune a text classifier with the Hugging Face Trainer, on 30% of the samples in each epoch.

    torchrun --nproc-per-node 2 examples/hugging_face_trainer.py news.jsonl runs/

The file has a `text` and a `label` from 0 in each row. Its last fifth is held out. If the folder
holds a checkpoint, the run goes on from there. It needs accelerate and the extras [text,lightning].
"""

import argparse
import json
from pathlib import Path

import torch
import transformers
from torch.nn import functional as F

from torch_rcs.lightning import ExemplarSampler


class SampledTrainer(transformers.Trainer):
    """Trains on what `sampler` draws, and keeps its state in the checkpoints."""

    sampler: ExemplarSampler

    def _get_train_sampler(self, *_):
        return self.sampler

    def compute_loss(self, model, inputs, return_outputs=False, **_):
        labels = inputs.pop("labels")
        outputs = model(**inputs)
        losses = F.cross_entropy(outputs.logits, labels, reduction="none")
        loss = self.sampler.observe(losses) if model.training else losses.mean()
        return (loss, outputs) if return_outputs else loss

    def save_model(self, output_dir=None, *rest, **options):
        super().save_model(output_dir, *rest, **options)
        if self.args.should_save:
            torch.save(
                self.sampler.state_dict(), Path(output_dir or self.args.output_dir, "sampler.pt")
            )

    def train(self, resume_from_checkpoint=None, **options):
        if resume_from_checkpoint:
            self.sampler.load_state_dict(torch.load(Path(resume_from_checkpoint, "sampler.pt")))
        return super().train(resume_from_checkpoint, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--batch", type=int, default=16, help="on each rank")
    options = parser.parse_args()

    records = [json.loads(line) for line in options.data.read_text("utf-8").splitlines()]
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    rows = [
        {**tokenizer(x["text"], truncation=True, max_length=48), "labels": int(x["label"])}
        for x in records
    ]
    training, test = rows[: -len(rows) // 5], rows[-len(rows) // 5 :]
    transformers.set_seed(0)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        options.model, num_labels=1 + max(row["labels"] for row in rows)
    )
    settings = transformers.TrainingArguments(
        options.folder,
        num_train_epochs=3,
        learning_rate=1e-4,
        per_device_train_batch_size=options.batch,
        save_steps=20,
        use_cpu=not torch.cuda.is_available(),
        report_to=[],
    )
    collate = transformers.DataCollatorWithPadding(tokenizer)
    trainer = SampledTrainer(model, settings, collate, training)
    trainer.sampler = ExemplarSampler(training, k=0.3, redraw=True)
    trainer.model_accepts_loss_kwargs = False  # so that it scales our mean for accumulation
    trainer.train(transformers.trainer_utils.get_last_checkpoint(options.folder))
    found = trainer.predict(test)
    if trainer.is_world_process_zero():
        print(f"accuracy {(found.predictions.argmax(1) == found.label_ids).mean():.1%}")


if __name__ == "__main__":
    main()
