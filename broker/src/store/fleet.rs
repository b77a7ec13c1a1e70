//! The devices that the broker has mounted. What is known of each is a ChainPack Map.

use anyhow::Result;

use super::{Store, schema_version};

/// The version of the schema that brought the table.
const SINCE_VERSION: usize = 2;

impl Store {
    /// Each with its mount point.
    pub(crate) fn read_fleet(&self) -> Result<Vec<(String, Vec<u8>)>> {
        if let Some(obstacle) = crate::files::obstacle_to_reading(&self.path) {
            anyhow::bail!(obstacle);
        }
        if !self.path.try_exists()? {
            return Ok(Vec::new());
        }
        let connection = self.connect()?;
        if schema_version(&connection)? < SINCE_VERSION {
            return Ok(Vec::new());
        }
        let mut query = connection.prepare("SELECT mount_point, facts FROM fleet")?;
        Ok(query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }

    /// `None` removes a device.
    pub(crate) fn write_fleet(&self, devices: &[(String, Option<Vec<u8>>)]) -> Result<()> {
        self.commit(&|transaction| {
            let mut put = transaction.prepare("INSERT OR REPLACE INTO fleet VALUES (?, ?)")?;
            let mut remove = transaction.prepare("DELETE FROM fleet WHERE mount_point = ?")?;
            for (mount_point, facts) in devices {
                match facts {
                    Some(facts) => put.execute((mount_point, facts))?,
                    None => remove.execute([mount_point])?,
                };
            }
            Ok(())
        })
    }
}
