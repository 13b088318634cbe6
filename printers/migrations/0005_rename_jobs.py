from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [("printers", "0004_trials")]
    operations = [migrations.RenameModel("SocketJob", "Job")]
